"""Arrow's own formats: IPC files and streams, and Feather."""
