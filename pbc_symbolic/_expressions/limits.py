"""How large a model may be. Each limit is far above real models, and keeps reading quick."""

FILE_BYTES = 1_000_000
URDF_BYTES = 10_000_000
STATES = 200
INPUTS = 200
PARAMETERS = 2_000
JOINTS = 100  # that move
LINKS = 2_000
NAME_LENGTH = 100
EXPRESSION_LENGTH = 100_000  # characters
OPERATIONS = 100_000  # of one expression, with its parameters written out
NESTING = 50  # brackets, calls and powers inside one another
DIGITS = 1_000  # of a numerator or denominator
MAGNITUDE = 300  # a number other than 0 lies between 1e-300 and 1e300
EXPONENT = 1_000
SECONDS = 5  # of processor time to read a model file, and as many again for each 250 kB
