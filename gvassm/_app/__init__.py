"""The command: the readers of users' files, the report, and the commands themselves."""
