"""What the statistician's verbs return, and the words that explain it."""
