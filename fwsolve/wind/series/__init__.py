"""Reading a CSV file of measured or forecast output into evenly spaced rows.

`read` is the entry point. `layout` finds the columns that hold farms, `spacing` puts the rows on an
even step, and `align` matches one series to a fit or to another series.
"""
