/* A socket as a migration's transport. */
#include <errno.h>
#include <sys/socket.h>

#include <tdxsim/migrate.h>

static ptrdiff_t moved(ssize_t count)
{
    if (count < 0 && (errno == EAGAIN || errno == EINTR))
        return 0;
    return count > 0 ? count : -1;
}

static ptrdiff_t socket_send(void *arg, const void *data, size_t size)
{
    return moved(send((int)(intptr_t)arg, data, size, MSG_NOSIGNAL));
}

static ptrdiff_t socket_receive(void *arg, void *data, size_t size)
{
    return moved(recv((int)(intptr_t)arg, data, size, 0));
}

struct tdxsim_transport tdxsim_socket_transport(int socket)
{
    return (struct tdxsim_transport){socket_send, socket_receive, (void *)(intptr_t)socket};
}
