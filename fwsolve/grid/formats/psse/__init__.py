"""PSS/E RAW files, revisions 29 to 35, as the format's manual defines them.

`records` splits a file into sections of records, and `convert` assembles a case from them.
`buses` says where equipment is connected, given the switches that `substations` reads.
`transformers` and `dc_links` model those two kinds of equipment, and `omissions` names the rest.
Fields are counted from 0, and carry the manual's names in comments.
"""
