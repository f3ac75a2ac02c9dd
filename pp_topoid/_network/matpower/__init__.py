"""MATPOWER cases as nets, and nets as cases."""
