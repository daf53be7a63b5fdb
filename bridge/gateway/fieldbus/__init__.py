"""The protocols that plants speak, each behind `interface.Fieldbus`."""
