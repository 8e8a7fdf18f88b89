"""The closed loop: a stock that is assessed, advised on and fished, year by year."""
