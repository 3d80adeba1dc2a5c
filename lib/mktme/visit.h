/* One slow-path access to part of one page, under its block's lock; and the rules for its lines. */
#ifndef MKTME_VISIT_H
#define MKTME_VISIT_H

#include "mktme/controller.h"

/* Who accesses memory, and what came of it. */
struct agent {
    struct mktme *mktme;
    struct mktme_port *port;   /* Gets a lease when one can be had. NULL for a device or a probe. */
    struct mktme_fault *fault; /* Written on failure only. */
    bool direct;               /* Stores bypass the caches. Always so without a port. */
    bool traceless;            /* Loads leave no poison. */
};

static inline struct agent port_agent(struct mktme_port *port, bool direct)
{
    return (struct agent){port->mktme, port, &port->fault, direct, false};
}

static inline struct agent outside_agent(struct mktme *mktme, struct mktme_fault *fault)
{
    *fault = (struct mktme_fault){MKTME_OK};
    return (struct agent){mktme, NULL, fault, true, false};
}

static inline enum mktme_result agent_fail(const struct agent *agent, enum mktme_result result)
{
    *agent->fault = (struct mktme_fault){.result = result};
    return result;
}

struct visit {
    const struct agent *agent;
    struct mem_page page;
    uint64_t hpa; /* Of the page, as is `pa`. */
    uint64_t pa;
    uint64_t lines; /* Those that the access touches, one bit each. */
    const struct key_slot *slot;
    uint32_t stamp;
    struct pin *pin;
    bool wants_lease;
    bool changed; /* If so, and the page has a frame, it has been saved for the snapshots. */
};

#define ALL_LINES UINT64_MAX

static inline unsigned lowest_line(uint64_t lines)
{
    return __builtin_ctzll(lines);
}

/* The lines that 1 or more bytes within a page touch. */
static inline uint64_t lines_of(uint64_t address, size_t size)
{
    return BITS((address + size - 1) % PAGE_BYTES / LINE_BYTES, address % PAGE_BYTES / LINE_BYTES);
}

static inline size_t bytes_in_page(uint64_t address, uint64_t size)
{
    return min_u64(size, PAGE_BYTES - address % PAGE_BYTES);
}

static inline bool reaches_ram(const struct mktme *mktme, uint64_t hpa)
{
    return is_addressable(mktme, hpa) && mem_is_ram(&mktme->mem, pa_of(mktme, hpa), 1);
}

static inline bool is_fenced(const struct mktme_port *port, uint64_t hpa)
{
    return pa_of(port->mktme, hpa) - port->fence.base < port->fence.size;
}

static inline bool is_fenced_off(const struct agent *agent, uint64_t hpa)
{
    return agent->port && !agent->port->past_fence && is_fenced(agent->port, hpa);
}

/* `hpa` must reach RAM. After a failure there is nothing to end. */
enum mktme_result visit_begin(struct visit *visit, const struct agent *agent, uint64_t hpa,
                              uint64_t lines);
void visit_end(struct visit *visit);

/* Gives the agent's port a lease on a page that is plain. */
void visit_grant_lease(const struct visit *visit, struct mem_frame *frame);

/* Whether the whole page is plaintext under the visit's stamp. */
static inline bool visit_is_plain(const struct visit *visit)
{
    const struct mem_content *content = mem_content(&visit->page);

    if (!content->framed)
        return content->stamp == visit->stamp;
    return !content->frame->lines && content->frame->stamp == visit->stamp;
}

/* The frame, ready to be changed; in the second form, with metadata for each line. NULL on failure.
 */
struct mem_frame *visit_edit(struct visit *visit, bool keep);
struct mem_frame *visit_edit_lines(struct visit *visit);

/* ---- Lines (line.c) ---- */

enum line_load {
    LOAD_PLAIN,    /* The stored bytes are the answer. */
    LOAD_UNSEALED, /* The answer could be stored as plaintext, and DRAM would not differ. */
    LOAD_FOREIGN,  /* Zeros for a private line, or what another key's ciphertext decrypts to. */
    LOAD_POISON,   /* The agent's fault is set, here and below. */
    LOAD_NO_MEMORY,
};

struct mem_line line_metadata(const struct mem_page *page, unsigned line);
bool line_is_plain(const struct visit *visit, unsigned line);

/* The line as DRAM holds it: sealed. */
struct mem_line line_sealed(const struct visit *visit, unsigned line, uint8_t bytes[LINE_BYTES]);

/* Applies the read checks. `bytes` is all zeros after a failure. */
enum line_load line_load(struct visit *visit, unsigned line, uint8_t bytes[LINE_BYTES]);

static inline enum mktme_result load_result(enum line_load load)
{
    if (load == LOAD_NO_MEMORY)
        return MKTME_NO_MEMORY;
    return load == LOAD_POISON ? MKTME_POISON : MKTME_OK;
}

enum mktme_result line_poison(struct visit *visit, unsigned line);

/* Makes whole lines the visit's own, for the caller to fill. Returns the page's bytes, or NULL. */
uint8_t *lines_claim(struct visit *visit, uint64_t lines);

/* Loads any bytes of the page. After a failure the rest of them are zero. */
enum mktme_result lines_read(struct visit *visit, size_t offset, uint8_t *to, size_t size);

/* Stores part of one line. */
enum mktme_result line_merge(struct visit *visit, size_t offset, const uint8_t *from, size_t size);

#endif
