"""Tables 6 and 7 and the recovery runs of McAllister (2005), beside the published values."""
