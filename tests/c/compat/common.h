/* What the tests of both layers share. They run in a folder that has ca.pem, cert.pem, key.pem and both.pem. */
#ifndef COMMON_H
#define COMMON_H

#include <arpa/inet.h>
#include <unistd.h>

#include "../check.h"

enum { PORT = 7000 };

/* The transport that the test was started for, as its `needs` list them. */
extern const char *variant;
bool is(const char *name);
/* A letter for each callback. */
extern char trace[1024];
void mark(char letter);
int marks(char letter);
/* Runs after the test. */
void clean_up(void);

/* Plain sockets on 127.0.0.1, as peers. */
int raw_listener(int type);
int raw_client(int type);
void raw_reset(int fd);
/* What has arrived, as text. */
const char *raw_text(int fd);
const char *file_text(const char *path);

#endif
