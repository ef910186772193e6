/* The layer's log, which is process-wide. Once it is configured, that of libtaps joins it. */
#ifndef COMPAT_LOG_H
#define COMPAT_LOG_H

#include <stdbool.h>
#include <stdio.h>
#include <taps.h>

__attribute__((format(printf, 2, 3))) void log_say(taps_log_level level, const char *format, ...);
/* The level of the main destination; at first, TAPS_LOG_WARNING. */
void log_set_level(taps_log_level level);
/* Makes `file` the main destination, and takes it over. NULL means standard error. */
void log_redirect(FILE *file);
/* Takes over `file` as a further destination. False if there are too many. */
bool log_add(FILE *file, taps_log_level level);

#endif
