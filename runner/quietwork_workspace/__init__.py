"""The runtime process of a folder of notes: a user of the library. All of it is internal."""
