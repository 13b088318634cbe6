/* Fetches argv[1] into argv[2] with WinINet, which follows the redirect by itself. */
#include <stdio.h>
#include <windows.h>
#include <wininet.h>

int main(int argc, char **argv) {
    HINTERNET session = InternetOpenA("test", INTERNET_OPEN_TYPE_DIRECT, NULL, NULL, 0);
    HINTERNET request = InternetOpenUrlA(session, argv[1], NULL, 0, INTERNET_FLAG_RELOAD, 0);
    DWORD status = 0, size = sizeof status;
    char buffer[65536];
    if (!request) return 1;
    HttpQueryInfoA(request, HTTP_QUERY_STATUS_CODE | HTTP_QUERY_FLAG_NUMBER, &status, &size, NULL);
    if (status != 200) return 2;
    FILE *out = fopen(argv[2], "wb");
    while (InternetReadFile(request, buffer, sizeof buffer, &size) && size)
        fwrite(buffer, 1, size, out);
    return fclose(out);
}
