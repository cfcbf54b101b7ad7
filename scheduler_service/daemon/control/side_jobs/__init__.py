"""Work that runs beside the controller, and gives way to its replans."""
