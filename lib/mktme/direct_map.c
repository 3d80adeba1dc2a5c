/* The direct map: its address space, and which of its pages are pinned. */
#include <stdlib.h>
#include <sys/mman.h>

#include "mktme/pin.h"

#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)

enum page_job {
    ATTACH,
    TAKE_STORES,
    RELOAD,
    DETACH,
};

/* `attachments` has a pointer for each page, then a count of pins for each, then their sum. */
#define ATTACHMENT_SLOTS (2 * BLOCK_PAGES + 1)

static uintptr_t *pin_count(const struct mem_block *block, unsigned page)
{
    return (uintptr_t *)&block->attachments[BLOCK_PAGES + page];
}

static bool attach(struct visit *visit, struct pin *map)
{
    struct mem_block *block = visit->page.block;
    struct mem_frame *frame = mem_frame_of(&visit->page);

    if (!block->attachments)
        block->attachments = (void **)calloc(ATTACHMENT_SLOTS, sizeof(void *));
    if (!block->attachments)
        return false;
    ++*pin_count(block, BLOCK_PAGES);
    if (++*pin_count(block, visit->page.index) > 1)
        return true;
    block->attachments[visit->page.index] = map;
    if (frame)
        mem_frame_revoke(frame);
    visit->pin = map;
    pin_reload_page(visit);
    return true;
}

/* True if that was the page's last pin. */
static bool detach(struct visit *visit)
{
    struct mem_block *block = visit->page.block;
    bool last = --*pin_count(block, visit->page.index) == 0;

    if (last)
        block->attachments[visit->page.index] = NULL;
    if (--*pin_count(block, BLOCK_PAGES) == 0) {
        free((void *)block->attachments);
        block->attachments = NULL;
    }
    return last;
}

/* Gives the host memory of pages back, and makes a stray access to them fault. */
static void hide(const struct pin *map, uint64_t start, uint64_t end)
{
    if (start == end)
        return;
    madvise(map->window + start, end - start, MADV_DONTNEED);
    madvise(map->shown + start, end - start, MADV_DONTNEED);
    mprotect(map->window + start, end - start, PROT_NONE);
}

/* Returns where it stopped. Only attaching and taking stores can stop short of `end`. */
static uint64_t for_each_page(struct mktme *mktme, uint64_t pa, uint64_t end, enum page_job job)
{
    struct mktme_fault fault;
    struct agent agent = outside_agent(mktme, &fault);
    uint64_t unpinned_from = pa;

    for (; pa < end; pa += PAGE_BYTES) {
        struct visit visit;
        bool done = true;
        bool unpinned = false;

        if (visit_begin(&visit, &agent, pa, job == TAKE_STORES ? ALL_LINES : 0) != MKTME_OK)
            return pa;
        if (job == ATTACH)
            done = attach(&visit, mktme->pins);
        else if (job == RELOAD)
            pin_reload_page(&visit);
        else if (job == DETACH)
            unpinned = detach(&visit);
        visit_end(&visit);
        if (!done)
            return pa;
        if (!unpinned) {
            hide(mktme->pins, unpinned_from, pa);
            unpinned_from = pa + PAGE_BYTES;
        }
    }
    hide(mktme->pins, unpinned_from, pa);
    return pa;
}

/* On a GiB boundary, so that a pointer is aligned as its physical address is. */
static uint8_t *reserve(uint64_t size, int protection)
{
    uint8_t *space = mmap(NULL, size + GIB, protection, ANONYMOUS, -1, 0);

    if (space == MAP_FAILED)
        return NULL;

    uint64_t skipped = -(uintptr_t)space % GIB;
    if (skipped)
        munmap(space, skipped);
    munmap(space + skipped + size, GIB - skipped);
    /* A huge page for each page pinned would cost 512 times the memory. */
    madvise(space + skipped, size, MADV_NOHUGEPAGE);
    return space + skipped;
}

static void release(struct pin *map)
{
    if (map->window)
        munmap(map->window, map->size);
    if (map->shown)
        munmap(map->shown, map->size);
    free(map);
}

static struct pin *get_map(struct mktme *mktme)
{
    const struct tdxsim_range *top = &mktme->mem.ram[mktme->mem.ram_count - 1];
    struct pin *map = mktme->pins ? NULL : calloc(1, sizeof(*map));

    if (!map)
        return mktme->pins;
    map->size = top->base + top->size;
    map->window = reserve(map->size, PROT_NONE);
    map->shown = reserve(map->size, PROT_READ | PROT_WRITE);
    if (map->window && map->shown)
        mktme->pins = map;
    else
        release(map);
    return mktme->pins;
}

uint8_t *mktme_direct_map(struct mktme *mktme)
{
    pthread_mutex_lock(&mktme->pin_lock);

    struct pin *map = get_map(mktme);

    pthread_mutex_unlock(&mktme->pin_lock);
    return map ? map->window : NULL;
}

static bool add_range(struct mktme *mktme, uint64_t pa, uint64_t size)
{
    struct pin *map = get_map(mktme);
    struct pinned *range = map ? malloc(sizeof(*range)) : NULL;
    uint64_t start = align_down(pa, PAGE_BYTES);
    uint64_t end = align_up(pa + size, PAGE_BYTES);
    uint64_t reached = start;

    if (!range)
        return false;
    if (mprotect(map->window + start, end - start, PROT_READ | PROT_WRITE) == 0)
        reached = for_each_page(mktme, start, end, ATTACH);
    if (reached < end) {
        for_each_page(mktme, start, reached, DETACH);
        free(range);
        return false;
    }
    *range = (struct pinned){map->ranges, pa, start, end};
    map->ranges = range;
    return true;
}

static void remove_range(struct mktme *mktme, struct pinned **link)
{
    struct pinned *range = *link;

    *link = range->next;
    for_each_page(mktme, range->start, range->end, DETACH);
    free(range);
}

static enum mktme_result take_stores(struct mktme *mktme, const struct pinned *range)
{
    return for_each_page(mktme, range->start, range->end, TAKE_STORES) == range->end
               ? MKTME_OK
               : MKTME_NO_MEMORY;
}

enum mktme_result mktme_pin(struct mktme *mktme, uint64_t pa, uint64_t size, void **pointer)
{
    *pointer = NULL;
    if (!size || size > MKTME_MAX_PIN_BYTES || !is_addressable(mktme, pa) ||
        !mem_is_ram(&mktme->mem, pa_of(mktme, pa), size))
        return MKTME_REFUSED;
    pthread_mutex_lock(&mktme->pin_lock);
    if (add_range(mktme, pa_of(mktme, pa), size))
        *pointer = mktme->pins->window + pa_of(mktme, pa);
    pthread_mutex_unlock(&mktme->pin_lock);
    return *pointer ? MKTME_OK : MKTME_NO_MEMORY;
}

static enum mktme_result undo_pin(struct mktme *mktme, uint64_t pa)
{
    struct pinned **link = &mktme->pins->ranges;

    while (*link && (*link)->pa != pa)
        link = &(*link)->next;

    enum mktme_result result = *link ? take_stores(mktme, *link) : MKTME_REFUSED;

    if (result == MKTME_OK)
        remove_range(mktme, link);
    return result;
}

enum mktme_result mktme_unpin(struct mktme *mktme, uint64_t pa)
{
    enum mktme_result result = MKTME_REFUSED;

    pthread_mutex_lock(&mktme->pin_lock);
    if (mktme->pins && is_addressable(mktme, pa))
        result = undo_pin(mktme, pa_of(mktme, pa));
    pthread_mutex_unlock(&mktme->pin_lock);
    return result;
}

void mktme_watch_pins(struct mktme *mktme, struct mktme_pin_watcher watcher)
{
    mktme->watcher = watcher;
}

static struct pinned *first_range(const struct mktme *mktme)
{
    return mktme->pins ? mktme->pins->ranges : NULL;
}

enum mktme_result mktme_sync_pins(struct mktme *mktme)
{
    enum mktme_result result = MKTME_OK;

    pthread_mutex_lock(&mktme->pin_lock);
    for (struct pinned *range = first_range(mktme); range && result == MKTME_OK;
         range = range->next)
        result = take_stores(mktme, range);
    pthread_mutex_unlock(&mktme->pin_lock);
    return result;
}

void pins_reload(struct mktme *mktme)
{
    for (struct pinned *range = first_range(mktme); range; range = range->next)
        for_each_page(mktme, range->start, range->end, RELOAD);
}

void pins_destroy(struct mktme *mktme)
{
    while (first_range(mktme))
        remove_range(mktme, &mktme->pins->ranges);
    if (mktme->pins)
        release(mktme->pins);
    mktme->pins = NULL;
}
