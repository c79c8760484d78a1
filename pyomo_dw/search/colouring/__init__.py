"""Graph colouring without the master: a clique, tabu search and backtracking."""
