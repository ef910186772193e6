/* Preloaded into user-mode Linux. Version 6.1 has a fixed buffer for the processor's extended
 * state, but the host takes only the whole state, which is larger on processors with AMX. */
#include <dlfcn.h>
#include <elf.h>
#include <stdarg.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/uio.h>

long ptrace(enum __ptrace_request request, ...)
{
    static long (*real)(enum __ptrace_request, ...);
    static _Alignas(64) char state[32768];
    struct iovec whole = {state, sizeof state};
    va_list rest;

    va_start(rest, request);
    int process = va_arg(rest, int);
    void *kind = va_arg(rest, void *);
    struct iovec *part = va_arg(rest, void *);
    va_end(rest);
    if (!real)
        *(void **)&real = dlsym(RTLD_NEXT, "ptrace");
    if (request != PTRACE_SETREGSET || kind != (void *)NT_X86_XSTATE || real(PTRACE_GETREGSET, process, kind, &whole))
        return real(request, process, kind, part);
    memcpy(state, part->iov_base, part->iov_len);
    return real(request, process, kind, &whole);
}
