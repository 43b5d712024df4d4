"""One module for each kind of file. `fedmix.tables.reading` chooses among them."""
