"""From users' tables to the matrices that the methods work on."""
