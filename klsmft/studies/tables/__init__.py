"""Tables of data, as people and spreadsheets save them.

`source` gives the lines of a text file or a workbook, and `rows` splits them into cells. From there
`table` reads measured fluxes, whose order does not matter. For rates and profiles no row may be
lost: `layout` or `reshaping` makes a `Listing`, `roles` says what each of its columns is, and
`arranging` sorts its rows into genes and sites.
"""
