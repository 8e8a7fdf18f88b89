"""The operations on a tape, numbered as the interpreter knows them."""

# Sums and products. The last two only arise when a tape becomes a program.
ADD, MULTIPLY, PRODUCT_PLUS, TWO_PRODUCTS = range(4)
# Other functions of two values. A gate passes its second if its first is not zero, and else zero.
DIVIDE, GATE, MAXIMUM, LESS, AT_MOST, EQUAL, POWER = range(4, 11)
# Functions of one value.
EXP, LOG, EXPM1, LOG1P, SQRT, RSQRT, TANH, LOGISTIC, ERF, ERFC = range(11, 21)
# Moving values in and out: a row with a value for each year, or one value for all years.
ONES, READ_ROW, READ_SCALAR, ADD_TO_ROW, ADD_TO_SCALAR = range(21, 26)
# These never reach the interpreter. The last two pass a value on, but change its derivative.
CONSTANT, PLACEHOLDER, STOP_GRADIENT, CUSTOM_DERIVATIVE = range(26, 30)
