"""From whatever a caller gives to blocks of series on their calendars."""
