"""Users' files: tables in, tables out, and folders of images."""
