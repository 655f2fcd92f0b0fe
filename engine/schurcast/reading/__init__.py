"""From files, frames and tables to series: the formats first, and then what each column means."""
