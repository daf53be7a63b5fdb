"""Distribution grids from pandapower, on an AC power flow. Needs the `grid` extra."""
