/*
 * Ordinary pointers to physical memory. The host gets a window that mirrors what KeyID 0 would
 * load; the model stays the authority, so no frame moves and no private byte lies in the window.
 * A second copy remembers what the model last showed, and where the two differ the host has stored.
 */
#include "mktme/pin.h"

#include <stdlib.h>
#include <sys/mman.h>

struct pin {
    struct pin *next;
    uint64_t pa;
    uint64_t size;
    uint64_t users;
    uint8_t *window;
    uint8_t *shown; /* Each page of it is guarded by its block's lock. */
};

/* The same page, seen by a host that leaves no trace of its loads. */
struct host_view {
    struct mktme_fault fault;
    struct agent agent;
    struct visit visit;
    uint8_t *window;
    uint8_t *shown;
};

static void view_init(struct host_view *view, const struct visit *visit)
{
    view->agent = outside_agent(visit->agent->mktme, &view->fault);
    view->agent.traceless = true;
    view->visit = *visit;
    view->visit.agent = &view->agent;
    view->visit.hpa = visit->pa;
    view->visit.stamp = 0;
    view->window = visit->pin->window + (visit->pa - visit->pin->pa);
    view->shown = visit->pin->shown + (visit->pa - visit->pin->pa);
}

/* Bytes are merged one by one, so that host and model may each change their part of a line. */
static bool take_line(struct host_view *view, unsigned line)
{
    const struct mktme_pin_watcher *watcher = &view->agent.mktme->watcher;
    uint8_t *shown = view->shown + line * LINE_BYTES;
    uint8_t window[LINE_BYTES];
    uint8_t merged[LINE_BYTES];

    memcpy(window, view->window + line * LINE_BYTES, LINE_BYTES);
    if (!memcmp(window, shown, LINE_BYTES))
        return true;
    line_load(&view->visit, line, merged);
    for (unsigned i = 0; i < LINE_BYTES; i++) {
        if (window[i] != shown[i])
            merged[i] = window[i];
    }
    if (watcher->stored)
        watcher->stored(watcher->context, view->visit.pa + line * LINE_BYTES, merged,
                        line_metadata(&view->visit.page, line).stamp & STAMP_OWNER);

    uint8_t *bytes = lines_claim(&view->visit, BIT(line));

    if (!bytes)
        return false;
    memcpy(bytes + line * LINE_BYTES, merged, LINE_BYTES);
    memcpy(shown, window, LINE_BYTES);
    return true;
}

bool pin_take_stores(struct visit *visit)
{
    struct host_view view;
    bool taken = true;

    view_init(&view, visit);
    if (visit->lines == ALL_LINES && !memcmp(view.window, view.shown, PAGE_BYTES))
        return true;
    for (uint64_t rest = visit->lines; rest && taken; rest &= rest - 1)
        taken = take_line(&view, lowest_line(rest));
    visit->changed = view.visit.changed;
    return taken;
}

void pin_show_changes(const struct visit *visit)
{
    struct host_view view;

    view_init(&view, visit);
    for (uint64_t rest = visit->lines; rest; rest &= rest - 1) {
        unsigned line = lowest_line(rest);
        uint8_t *window = view.window + line * LINE_BYTES;
        uint8_t *shown = view.shown + line * LINE_BYTES;
        uint8_t now[LINE_BYTES];

        line_load(&view.visit, line, now);
        if (!memcmp(now, shown, LINE_BYTES))
            continue;
        for (unsigned i = 0; i < LINE_BYTES; i++) {
            if (now[i] != shown[i])
                window[i] = shown[i] = now[i];
        }
    }
}

/* Writes only what differs, so that untouched pages of a large pin stay untouched. */
static void reload_page(const struct visit *visit)
{
    struct host_view view;
    uint8_t now[PAGE_BYTES];

    view_init(&view, visit);
    if (lines_read(&view.visit, 0, now, PAGE_BYTES) != MKTME_OK) {
        for (unsigned line = 0; line < PAGE_LINES; line++)
            line_load(&view.visit, line, now + line * LINE_BYTES);
    }
    if (memcmp(view.window, now, PAGE_BYTES))
        memcpy(view.window, now, PAGE_BYTES);
    if (memcmp(view.shown, now, PAGE_BYTES))
        memcpy(view.shown, now, PAGE_BYTES);
}

enum page_job {
    ATTACH,
    TAKE_STORES,
    RELOAD,
    DETACH,
};

/* `attachments` has a pointer for each page, and after them one that counts those in use. */
static uintptr_t *attachment_count(const struct mem_block *block)
{
    return (uintptr_t *)&block->attachments[BLOCK_PAGES];
}

static bool attach(struct visit *visit, struct pin *pin)
{
    struct mem_block *block = visit->page.block;
    struct mem_frame *frame = mem_frame_of(&visit->page);

    if (!block->attachments)
        block->attachments = (void **)calloc(BLOCK_PAGES + 1, sizeof(void *));
    if (!block->attachments)
        return false;
    block->attachments[visit->page.index] = pin;
    ++*attachment_count(block);
    if (frame)
        mem_frame_revoke(frame);
    visit->pin = pin;
    reload_page(visit);
    return true;
}

static void detach(struct visit *visit)
{
    struct mem_block *block = visit->page.block;

    block->attachments[visit->page.index] = NULL;
    if (--*attachment_count(block) == 0) {
        free((void *)block->attachments);
        block->attachments = NULL;
    }
}

/* Only attaching and taking stores can fail. Detaching stops where attaching did. */
static enum mktme_result for_each_page(struct mktme *mktme, struct pin *pin, enum page_job job)
{
    struct mktme_fault fault;
    struct agent agent = outside_agent(mktme, &fault);
    bool going = true;

    for (uint64_t pa = pin->pa; going && pa < pin->pa + pin->size; pa += PAGE_BYTES) {
        struct visit visit;

        if (visit_begin(&visit, &agent, pa, job == TAKE_STORES ? ALL_LINES : 0) != MKTME_OK)
            return MKTME_NO_MEMORY;
        if (job == ATTACH)
            going = attach(&visit, pin);
        else if (!visit.pin)
            going = false;
        else if (job == RELOAD)
            reload_page(&visit);
        else if (job == DETACH)
            detach(&visit);
        visit_end(&visit);
    }
    return going ? MKTME_OK : MKTME_NO_MEMORY;
}

static void remove_pin(struct mktme *mktme, struct pin **link)
{
    struct pin *pin = *link;

    *link = pin->next;
    for_each_page(mktme, pin, DETACH);
    munmap(pin->window, 2 * pin->size);
    free(pin);
}

static struct pin *add_pin(struct mktme *mktme, uint64_t pa, uint64_t size)
{
    struct pin *pin = malloc(sizeof(*pin));

    if (!pin)
        return NULL;

    uint8_t *window = mmap(NULL, 2 * size, PROT_READ | PROT_WRITE,
                           MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (window == MAP_FAILED) {
        free(pin);
        return NULL;
    }
    *pin = (struct pin){mktme->pins, pa, size, 0, window, window + size};
    mktme->pins = pin;
    if (for_each_page(mktme, pin, ATTACH) != MKTME_OK) {
        remove_pin(mktme, &mktme->pins);
        return NULL;
    }
    return pin;
}

/* The link to a pin that overlaps the range, or to the end of the list. */
static struct pin **find_pin(struct mktme *mktme, uint64_t pa, uint64_t size)
{
    struct pin **link = &mktme->pins;

    while (*link && (pa >= (*link)->pa + (*link)->size || (*link)->pa >= pa + size))
        link = &(*link)->next;
    return link;
}

static enum mktme_result use_pin(struct mktme *mktme, uint64_t pa, uint64_t size, void **pointer)
{
    uint64_t start = align_down(pa, PAGE_BYTES);
    uint64_t end = align_up(pa + size, PAGE_BYTES);
    struct pin *pin = *find_pin(mktme, pa, size);

    if (pin && (start < pin->pa || end > pin->pa + pin->size))
        return MKTME_REFUSED;
    if (!pin)
        pin = add_pin(mktme, start, end - start);
    if (!pin)
        return MKTME_NO_MEMORY;
    pin->users++;
    *pointer = pin->window + (pa - pin->pa);
    return MKTME_OK;
}

enum mktme_result mktme_pin(struct mktme *mktme, uint64_t pa, uint64_t size, void **pointer)
{
    *pointer = NULL;
    if (!size || size > MKTME_MAX_PIN_BYTES || !is_addressable(mktme, pa) ||
        !mem_is_ram(&mktme->mem, pa_of(mktme, pa), size))
        return MKTME_REFUSED;
    pthread_mutex_lock(&mktme->pin_lock);

    enum mktme_result result = use_pin(mktme, pa_of(mktme, pa), size, pointer);

    pthread_mutex_unlock(&mktme->pin_lock);
    return result;
}

enum mktme_result mktme_unpin(struct mktme *mktme, uint64_t pa)
{
    enum mktme_result result = MKTME_OK;

    pthread_mutex_lock(&mktme->pin_lock);

    struct pin **link = find_pin(mktme, pa_of(mktme, pa), 1);

    if (!*link || !is_addressable(mktme, pa))
        result = MKTME_REFUSED;
    else if ((*link)->users == 1)
        result = for_each_page(mktme, *link, TAKE_STORES);
    if (result == MKTME_OK && --(*link)->users == 0)
        remove_pin(mktme, link);
    pthread_mutex_unlock(&mktme->pin_lock);
    return result;
}

void mktme_watch_pins(struct mktme *mktme, struct mktme_pin_watcher watcher)
{
    mktme->watcher = watcher;
}

enum mktme_result mktme_sync_pins(struct mktme *mktme)
{
    enum mktme_result result = MKTME_OK;

    pthread_mutex_lock(&mktme->pin_lock);
    for (struct pin *pin = mktme->pins; pin && result == MKTME_OK; pin = pin->next)
        result = for_each_page(mktme, pin, TAKE_STORES);
    pthread_mutex_unlock(&mktme->pin_lock);
    return result;
}

void pins_reload(struct mktme *mktme)
{
    for (struct pin *pin = mktme->pins; pin; pin = pin->next)
        for_each_page(mktme, pin, RELOAD);
}

void pins_destroy(struct mktme *mktme)
{
    while (mktme->pins)
        remove_pin(mktme, &mktme->pins);
}
