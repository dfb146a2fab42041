"""Multiple imputation, and pooling its analyses."""
