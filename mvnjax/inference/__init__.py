"""All that follows a maximum: its verdict, errors and tests, and the tables that report them."""
