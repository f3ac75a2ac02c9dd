"""Everything that reads or builds a pandapower net."""
