"""What grids and shock nodes cost a solution, found by solving again on others; and the choice of better ones."""
