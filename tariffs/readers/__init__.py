"""One reader for each kind of tariff or price file. `files` picks among them by content."""
