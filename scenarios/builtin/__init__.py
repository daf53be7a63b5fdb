"""The built-in scenarios, each a TOML file that `flowjump new` can copy."""
