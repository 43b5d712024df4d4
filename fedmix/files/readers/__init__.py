"""One module for each kind of file. `fedmix.files.reading` chooses among them."""
