"""Information matrices, test statistics, class probabilities and draws."""
