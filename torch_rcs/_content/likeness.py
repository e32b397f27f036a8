"""The answers that a comparison of two samples' content can give."""

DIFFERENT = 0
UNCLEAR = 1  # nothing tells them apart, but there is too little to see; the features decide
NEAR = 2  # one is the other with a small edit, or with the losses of saving it again
EQUAL = NEAR + 1
