/*
 * Ordinary pointers to physical memory. The host gets a window that mirrors what KeyID 0 would
 * load; the model stays the authority, so no frame moves and no private byte lies in the window.
 * A second copy remembers what the model last showed, and where the two differ the host has stored.
 */
#include "mktme/pin.h"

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
    view->window = visit->pin->window + visit->pa;
    view->shown = visit->pin->shown + visit->pa;
}

/*
 * Another thread of the host may be storing to the window, as it may on hardware. What this misses
 * is found next time, so the race is kept from the sanitizer.
 */
__attribute__((noinline, no_sanitize_thread)) static void copy_line(uint64_t *to,
                                                                    const uint8_t *window)
{
    for (unsigned i = 0; i < LINE_BYTES / sizeof(*to); i++)
        to[i] = ((const volatile uint64_t *)window)[i];
}

__attribute__((noinline, no_sanitize_thread)) static bool page_differs(const uint8_t *window,
                                                                       const uint8_t *shown)
{
    typedef uint64_t words __attribute__((vector_size(16)));
    const words *a = (const words *)window;
    const words *b = (const words *)shown;
    words difference = {0};

    for (unsigned i = 0; i < PAGE_BYTES / sizeof(words); i += 2)
        difference |= (a[i] ^ b[i]) | (a[i + 1] ^ b[i + 1]);
    return difference[0] | difference[1];
}

/* Bytes are merged one by one, so that host and model may each change their part of a line. */
static bool take_line(struct host_view *view, unsigned line)
{
    const struct mktme_pin_watcher *watcher = &view->agent.mktme->watcher;
    uint8_t *shown = view->shown + line * LINE_BYTES;
    _Alignas(uint64_t) uint8_t window[LINE_BYTES];
    uint8_t merged[LINE_BYTES];

    copy_line((uint64_t *)window, view->window + line * LINE_BYTES);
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
    if (visit->lines == ALL_LINES && !page_differs(view.window, view.shown))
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
void pin_reload_page(const struct visit *visit)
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
