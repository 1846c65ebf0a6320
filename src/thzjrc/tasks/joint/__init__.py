"""Networks of the three built-in tasks in one table, where a design can aim at what a finder found."""
