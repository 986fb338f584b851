"""The one way that users' files are read and written. Import the module that you need."""
