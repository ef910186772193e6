#include "log.h"

#include <pthread.h>
#include <stdarg.h>

enum { MOST_SINKS = 32 };

static struct sink {
    FILE *file;
    taps_log_level level;
} sinks[MOST_SINKS] = {{NULL, TAPS_LOG_WARNING}};
static int sink_count = 1;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void emit(taps_log_level level, const char *line, void *unused)
{
    static const char *const names[] = {"", "ERROR", "WARN", "INFO", "DEBUG", "TRACE"};
    (void)unused;
    pthread_mutex_lock(&lock);
    for (struct sink *sink = sinks; sink < sinks + sink_count; sink++) {
        FILE *file = sink->file ? sink->file : stderr;
        if (level <= sink->level) {
            fprintf(file, "[%s taps] %s\n", names[level], line);
            fflush(file);
        }
    }
    pthread_mutex_unlock(&lock);
}

void log_say(taps_log_level level, const char *format, ...)
{
    char line[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    for (char *at = line; *at; at++)
        if ((unsigned char)*at < ' ' || *at == 0x7f)
            *at = '?';
    emit(level, line, NULL);
}

/* Unlocks first, because libtaps holds a lock of its own while it calls `emit`. */
static void unlock_and_subscribe(void)
{
    taps_log_level most = TAPS_LOG_OFF;
    for (int i = 0; i < sink_count; i++)
        most = sinks[i].level > most ? sinks[i].level : most;
    pthread_mutex_unlock(&lock);
    taps_set_log_callback(emit, NULL);
    taps_set_log_level(most);
}

void log_set_level(taps_log_level level)
{
    pthread_mutex_lock(&lock);
    sinks[0].level = level;
    unlock_and_subscribe();
}

void log_redirect(FILE *file)
{
    pthread_mutex_lock(&lock);
    if (sinks[0].file)
        fclose(sinks[0].file);
    sinks[0].file = file;
    unlock_and_subscribe();
}

bool log_add(FILE *file, taps_log_level level)
{
    pthread_mutex_lock(&lock);
    bool fits = sink_count < MOST_SINKS;
    if (fits)
        sinks[sink_count++] = (struct sink){file, level};
    else
        fclose(file);
    unlock_and_subscribe();
    return fits;
}
