"""The operations on a tape, numbered as the interpreter knows them."""

# Sums and products. The first three only arise when a tape becomes a program.
PRODUCT_PLUS, TWO_PRODUCTS, ONES, ADD, MULTIPLY = range(5)
# Other functions of two values. A gate passes its second if its first is not zero, and else zero.
DIVIDE, GATE, MAXIMUM, LESS, AT_MOST, EQUAL, POWER = range(5, 12)
# Functions of one value.
EXP, LOG, EXPM1, LOG1P, SQRT, RSQRT, TANH, LOGISTIC, ERF, ERFC = range(12, 22)
# Moving values in and out: a row with a value for each year, or one value for all years.
READ_ROW, READ_SCALAR, ADD_TO_ROW, ADD_TO_SCALAR = range(22, 26)
# These never reach the interpreter. The last two pass a value on, but change its derivative.
CONSTANT, PLACEHOLDER, STOP_GRADIENT, CUSTOM_DERIVATIVE = range(26, 30)
