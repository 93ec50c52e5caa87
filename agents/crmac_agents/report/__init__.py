"""The benchmark's report: `analysis` works out what it shows, `plots` and `page` present it."""
