"""What the results of several subjects share: tables of estimates, filled tables and measures of fit."""
