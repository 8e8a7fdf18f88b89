"""All that lets the runs of earlier releases open and grow."""
