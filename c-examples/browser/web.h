/* Just enough of a web server, on the loopback interface: it gives one page, and takes SDP offers. */
#ifndef WEB_H
#define WEB_H

#include <taps.h>

typedef void web_offer_fx(struct taps_ctx *ctx, struct taps_flow *request, const char *offer);

/* Prints its address. It returns 0 if it has started. */
int web_serve(struct taps_ctx *ctx, const char *page_file, uint16_t port, web_offer_fx *on_offer);
void web_respond(struct taps_ctx *ctx, struct taps_flow *request, const char *status, const char *type, const char *body);

#endif
