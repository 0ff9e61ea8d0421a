"""Tables of labels and of spectra, as people save them."""
