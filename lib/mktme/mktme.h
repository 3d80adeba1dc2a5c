/*
 * Physical memory as the CPU sees it, through the encryption engines. Upper layers include only
 * this header. docs/memory.md has the rules and the limits.
 *
 * An `hpa` carries a KeyID in its upper bits; where a parameter is called `pa`, those bits are
 * ignored. Outside RAM, loads give all ones and stores are dropped. Any thread may call anything,
 * unless a comment says otherwise, but a port serves one thread at a time.
 */
#ifndef MKTME_MKTME_H
#define MKTME_MKTME_H

#include <string.h>

#include <tdxsim/base.h>

#include "mktme/port.h"

/* ---- The platform ---- */

#define MKTME_MAX_PACKAGES 64
#define MKTME_MAX_RANGES   1024

/* As in IA32_TME_CAPABILITY, IA32_TME_ACTIVATE[63:48] and PCONFIG's KEYID_CTRL[23:8]. */
enum mktme_algorithm {
    MKTME_XTS_128 = 1 << 0,
    MKTME_XTS_128_INTEGRITY = 1 << 1,
    MKTME_XTS_256 = 1 << 2,
    MKTME_XTS_256_INTEGRITY = 1 << 3,
};

struct mktme_config {
    const struct tdxsim_range *ram; /* Whole pages, disjoint, in any order. Copied. */
    size_t ram_count;
    unsigned packages;
    unsigned address_bits;   /* MAXPHYADDR, KeyID bits included. */
    unsigned keyid_bits;     /* 0 to 15, at the top of the address. */
    unsigned shared_keyids;  /* KeyIDs 1 to this are shared, as is 0. */
    unsigned private_keyids; /* So many after them are private. */
    unsigned algorithms;     /* Those that PCONFIG accepts. */
    uint64_t seed;
    bool tme_256;           /* KeyID 0 uses AES-XTS-256 rather than -128. */
    bool tme_bypass;        /* KeyID 0 is not encrypted. */
    bool logical_integrity; /* The owner bit alone, with no MAC. */
    bool eager;
    bool partial_write_erratum;
    bool dirty_lines;
};

/* NULL if the configuration is sound, or else a sentence on what is wrong with it. */
const char *mktme_check_config(const struct mktme_config *config);

/* NULL if the configuration is unsound or memory ran out. */
struct mktme *mktme_create(const struct mktme_config *config);
/* Frees the snapshots and pins too. Release every port first. Accepts NULL. */
void mktme_destroy(struct mktme *mktme);

unsigned mktme_keyid_of(const struct mktme *mktme, uint64_t hpa);
uint64_t mktme_pa_of(const struct mktme *mktme, uint64_t hpa);
uint64_t mktme_hpa(const struct mktme *mktme, uint64_t pa, unsigned keyid);
bool mktme_is_private(const struct mktme *mktme, unsigned keyid);
bool mktme_is_ram(const struct mktme *mktme, uint64_t pa);

/* The package whose memory controller, and so whose key table, serves `pa` for every LP. */
unsigned mktme_home_package(const struct mktme *mktme, uint64_t pa);

/* Host memory that holds pages and their metadata now, snapshots included. */
size_t mktme_footprint(struct mktme *mktme);

/* ---- The slow halves of the inline functions below. Call those instead. ---- */

enum mktme_access {
    MKTME_LOAD,
    MKTME_GLANCE, /* A load whose pointer need not show later stores, so a pattern stays one. */
    MKTME_UPDATE,
    MKTME_OVERWRITE,
};

void *mktme_map_slow(struct mktme_port *port, uint64_t hpa, size_t size, enum mktme_access access);
enum mktme_result mktme_read_slow(struct mktme_port *port, uint64_t hpa, void *to, size_t size);
enum mktme_result mktme_write_slow(struct mktme_port *port, uint64_t hpa, const void *from,
                                   size_t size);
void mktme_release_slow(struct mktme_port *port);

static inline bool mktme_within_page(uint64_t hpa, size_t size)
{
    return size <= PAGE_BYTES - hpa % PAGE_BYTES;
}

/*
 * ---- Mappings ----
 *
 * The range must lie within one page. All who map a line under the key that wrote it share one
 * copy. A pointer lasts until mktme_release(). NULL means failure, and port->fault says which.
 */

/* Loads every line of the range. */
static inline const void *mktme_map_ro(struct mktme_port *port, uint64_t hpa, size_t size)
{
    if (mktme_port_hit(port, hpa, false))
        return mktme_port_bytes(port, hpa);
    return mktme_map_slow(port, hpa, size, MKTME_LOAD);
}

/* Loads every line of the range and stores it back. */
static inline void *mktme_map_rw(struct mktme_port *port, uint64_t hpa, size_t size)
{
    if (mktme_port_hit(port, hpa, true))
        return mktme_port_bytes(port, hpa);
    return mktme_map_slow(port, hpa, size, MKTME_UPDATE);
}

/* MOVDIR64B over a page, all of which the caller must write. To work in place, map the source
 * first. */
static inline void *mktme_map_overwrite(struct mktme_port *port, uint64_t page_hpa)
{
    if (mktme_port_hit(port, page_hpa, true))
        return mktme_port_bytes(port, page_hpa);
    return mktme_map_slow(port, page_hpa, PAGE_BYTES, MKTME_OVERWRITE);
}

/* Ends the port's mappings. Call it at the end of every step that may have made one. */
static inline void mktme_release(struct mktme_port *port)
{
    if (unlikely(port->holds))
        mktme_release_slow(port);
}

/* ---- Loads and stores of any length and alignment. A failure also sets port->fault. ---- */

/* After a failure, `to` is zero from the line that failed onward. */
static inline enum mktme_result mktme_read(struct mktme_port *port, uint64_t hpa, void *to,
                                           size_t size)
{
    if (!mktme_within_page(hpa, size) || !mktme_port_hit(port, hpa, false))
        return mktme_read_slow(port, hpa, to, size);
    memcpy(to, mktme_port_bytes(port, hpa), size);
    return MKTME_OK;
}

/*
 * A store to part of a line loads the line first. If that meets poison, the line stays poisoned;
 * under a private KeyID the store then fails, and under a shared one it goes on in silence.
 */
static inline enum mktme_result mktme_write(struct mktme_port *port, uint64_t hpa, const void *from,
                                            size_t size)
{
    if (!mktme_within_page(hpa, size) || !mktme_port_hit(port, hpa, true))
        return mktme_write_slow(port, hpa, from, size);
    memcpy(mktme_port_bytes(port, hpa), from, size);
    return MKTME_OK;
}

/* Stores the line that holds `hpa` past the caches. */
enum mktme_result mktme_movdir64b(struct mktme_port *port, uint64_t hpa,
                                  const void *line /* 64 bytes */);

/*
 * Stores `low` at every multiple of 16 and `high` after it: whole lines as MOVDIR64B does, and
 * ragged ends as mktme_write() does. Whole pages cost no host memory, unless they had some.
 */
enum mktme_result mktme_fill(struct mktme_port *port, uint64_t hpa, uint64_t size, uint64_t low,
                             uint64_t high);

/* Loads a page and stores it with MOVDIR64B. The two may be one page under two KeyIDs. */
enum mktme_result mktme_copy_page(struct mktme_port *port, uint64_t to_hpa, uint64_t from_hpa);

/* A device's accesses: uncached, and MKTME_REFUSED if any byte has a private KeyID. */
struct mktme_fault mktme_dma_read(struct mktme *mktme, uint64_t hpa, void *to, size_t size);
struct mktme_fault mktme_dma_write(struct mktme *mktme, uint64_t hpa, const void *from,
                                   size_t size);

/* ---- PCONFIG's MKTME_KEY_PROGRAM leaf ---- */

#define MKTME_CONTROL_COMMAND   BITS(7, 0)
#define MKTME_CONTROL_ALGORITHM BITS(23, 8)

enum mktme_command {
    MKTME_SET_KEY_DIRECT = 0,
    MKTME_SET_KEY_RANDOM = 1,
    MKTME_CLEAR_KEY = 2,
    MKTME_NO_ENCRYPT = 3,
};

/* From zero up, PCONFIG's RAX. */
enum mktme_program_status {
    MKTME_PROG_NO_MEMORY = -2,
    MKTME_PROG_RESERVED_BITS = -1, /* #GP */
    MKTME_PROG_SUCCESS = 0,
    MKTME_PROG_INVALID_COMMAND = 1,
    MKTME_PROG_ENTROPY_ERROR = 2,
    MKTME_PROG_INVALID_KEYID = 3,
    MKTME_PROG_INVALID_ALGORITHM = 4,
    MKTME_PROG_DEVICE_BUSY = 5,
};

struct mktme_key_program {
    uint16_t keyid;
    uint32_t control;
    const uint8_t *data_key;  /* 32 bytes are read. NULL stands for zeros. */
    const uint8_t *tweak_key; /* Likewise. */
    bool in_seam;             /* Only SEAM may program a private KeyID. */
    bool no_entropy;          /* Conditions that the caller injects. */
    bool device_busy;
};

enum mktme_program_status mktme_pconfig(struct mktme *mktme, unsigned package,
                                        const struct mktme_key_program *program);

/* ---- Dirty cache lines. With the switch off, nothing is ever dirty and these cost nothing. ----
 */

#define MKTME_ALL_PACKAGES (~0U)

/* CLFLUSH: writes back, from every package, the lines of the range under the KeyID in `hpa`. */
enum mktme_result mktme_clflush(struct mktme *mktme, uint64_t hpa, uint64_t size);

/* Writes back a package's lines of KeyIDs `first` to `last`, as TDH.PHYMEM.CACHE.WB does. */
enum mktme_result mktme_write_back(struct mktme *mktme, unsigned package, unsigned first,
                                   unsigned last);

static inline enum mktme_result mktme_wbinvd(struct mktme *mktme, unsigned package)
{
    return mktme_write_back(mktme, package, 0, UINT16_MAX);
}

/* Cache pressure: writes back the range under all KeyIDs, and counts lines that hit newer data. */
enum mktme_result mktme_evict(struct mktme *mktme, uint64_t pa, uint64_t size,
                              uint64_t *overwritten);

/* The lowest KeyID from `first` up that has dirty lines in the page, or -1. */
int mktme_dirty_keyid(struct mktme *mktme, uint64_t pa, unsigned first);

/* ---- What no software on the platform can do. MKTME_REFUSED outside RAM. ---- */

/* A line as it lies in the DIMM. */
struct mktme_dram_line {
    uint8_t ciphertext[LINE_BYTES];
    uint32_t mac; /* 28 bits; 0 if the key has no integrity. */
    bool owner;
    bool poison;
};

enum mktme_result mktme_probe(struct mktme *mktme, uint64_t pa, struct mktme_dram_line *line);
enum mktme_result mktme_tamper(struct mktme *mktme, uint64_t pa,
                               const struct mktme_dram_line *line);
enum mktme_result mktme_poison(struct mktme *mktme, uint64_t pa);

/* One bit for each line of the page. */
enum mktme_result mktme_page_bits(struct mktme *mktme, uint64_t pa, uint64_t *owner,
                                  uint64_t *poison);

/* What mktme_read() would give, but it leaves no poison behind. For checkers and dumps. */
struct mktme_fault mktme_peek(struct mktme *mktme, uint64_t hpa, void *to, size_t size);

/* ---- Ordinary pointers ---- */

#define MKTME_MAX_PIN_BYTES (16 * GIB)

/* Where physical address 0 lies for every pin, or NULL if address space is short. */
uint8_t *mktme_direct_map(struct mktme *mktme);

/*
 * Shows a range of RAM, as KeyID 0 sees it, in the direct map. Pins may overlap. MKTME_REFUSED if
 * the range is empty, too large or not all RAM.
 */
enum mktme_result mktme_pin(struct mktme *mktme, uint64_t pa, uint64_t size, void **pointer);
/* Undoes the latest mktme_pin() at `pa`. MKTME_REFUSED if there is none. */
enum mktme_result mktme_unpin(struct mktme *mktme, uint64_t pa);

/*
 * The model takes in a store through a pointer when it next touches that line. To record or check
 * such stores, set a watcher (while nothing else runs) and call mktme_sync_pins() before each step.
 * The watcher gets each changed line, before it is stored, and must not call into this layer.
 */
struct mktme_pin_watcher {
    void (*stored)(void *context, uint64_t pa, const uint8_t line[LINE_BYTES], bool was_private);
    void *context;
};

void mktme_watch_pins(struct mktme *mktme, struct mktme_pin_watcher watcher);
enum mktme_result mktme_sync_pins(struct mktme *mktme);

/* ---- Snapshots of memory, dirty lines and keys. Nothing else may run, and no port hold a mapping.
 */

struct mktme_snapshot;

/* NULL if memory ran out. */
struct mktme_snapshot *mktme_snapshot_take(struct mktme *mktme);
/* Cannot fail. The snapshot stays valid, as do all others. */
void mktme_snapshot_restore(struct mktme *mktme, struct mktme_snapshot *snapshot);
void mktme_snapshot_free(struct mktme *mktme, struct mktme_snapshot *snapshot);

#endif
