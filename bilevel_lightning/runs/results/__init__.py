"""Results for a paper: what a test stores in a run folder, and the tables that `report` makes of several runs."""
