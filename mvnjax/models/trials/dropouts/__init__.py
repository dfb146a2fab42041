"""Reference-based imputation: what a trial would show if those who left had done worse."""
