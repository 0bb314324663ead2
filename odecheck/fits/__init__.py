"""Every file format and object, into one form."""
