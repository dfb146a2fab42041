"""Many tables at once, in chunks of bounded memory."""
