"""Reading tables as people and spreadsheets save them. Nothing here needs a grid or JAX.

`csv_file` turns a file into columns of text, and `decimals` settles how its numbers are written.
`time_columns` finds the columns that give each row's time, and `times` reads them into a
`timeline`. For that, `stamps` splits dates and clock times into fields, `dates` tries the orders of
day and month, `bare_numbers` tells 0030 on the clock from 30 hours, and `zones` undoes clock
changes; `time_options` holds the keys that settle a doubt. `quantities` reads a number with its
unit, and `origin` names the place of a mistake.
"""
