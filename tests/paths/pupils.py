"""A simulated table of 400 pupils with holes, and the models that lavaan has fitted to it."""

import pandas as pd
from compare import HERE, reference

TABLE = pd.read_csv(HERE / "reference" / "sem.csv")
CASES = reference("sem")["cases"]
THREE = CASES["three_factors"]["model"]
