"""The byte format: the envelope, checked fields, varints and compact cells."""
