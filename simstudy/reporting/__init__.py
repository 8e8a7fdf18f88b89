"""The report of a study: its findings, tables and figures."""
