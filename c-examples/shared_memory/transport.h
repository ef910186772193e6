#ifndef SHARED_MEMORY_TRANSPORT_H
#define SHARED_MEMORY_TRANSPORT_H

#include <taps.h>

/* After this, {"transport": "shared-memory"} reaches a listener of this host by its port. */
taps_error_code add_transport(struct taps_ctx *ctx);

#endif
