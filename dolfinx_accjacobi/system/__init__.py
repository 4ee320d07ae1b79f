"""What is being solved: the operator, its checks, its null space and the true residual."""
