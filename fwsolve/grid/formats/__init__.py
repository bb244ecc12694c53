"""Reading and writing cases.

`read` picks the format of the file that `locate` finds, and `write` saves a grid. `matlab` and
`matfile` give MATPOWER's struct, which `matpower` turns into a case. `psse` and `pandapower`
convert their own formats to the same tables.
"""
