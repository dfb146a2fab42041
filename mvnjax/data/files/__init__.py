"""Files as people save them. `reader.TableFile` is the one way in, and `writer` the one way out."""
