// Talks to the WPRN server. No answer is trusted without a signature or a known hash.
namespace Wprn {
    using System;
    using System.IO;
    using System.Linq;
    using System.Net;
    using System.Security.Cryptography;
    using System.Text;

    static class Server {
        const int Tls12 = 3072, TimeoutMilliseconds = 120000;
        const int MaxResponseBytes = 16 << 20, MaxErrorBytes = 300;
        static readonly WebExceptionStatus[] Unreachable = {
            WebExceptionStatus.ConnectFailure,
            WebExceptionStatus.NameResolutionFailure,
            WebExceptionStatus.Timeout
        };

        // The server chooses printers by the PC's address, which a proxy hides. So the system's
        // proxy is used only after a direct connection has failed.
        static bool usesProxy;

        // Sends the check-in, and returns the verified plan.
        public static Plan RequestPlan(string url, Key key, CheckIn checkIn) {
            return WithProxyFallback(url, () => RequestPlanOnce(url, key, checkIn));
        }

        // Runs the request, and retries it through the system's proxy if it cannot connect.
        static T WithProxyFallback<T>(string url, Func<T> request) {
            try {
                return request();
            } catch (NoConnection direct) {
                IWebProxy proxy = WebRequest.DefaultWebProxy;
                if (usesProxy || proxy == null || proxy.IsBypassed(new Uri(url))) throw;
                usesProxy = true;
                try {
                    return request();
                } catch (Failure failure) {
                    usesProxy = false;
                    throw new Failure(
                        direct.Message + " Through the system's proxy: " + failure.Message);
                }
            }
        }

        static Plan RequestPlanOnce(string url, Key key, CheckIn checkIn) {
            checkIn.IsByProxy = usesProxy;
            checkIn.Nonce = Guid.NewGuid().ToString();
            byte[] body = Data.ToJson(checkIn);
            MemoryStream response = new MemoryStream();
            string signature = Fetch("Checking in with " + url, url + "/agent/check-in",
                response, MaxResponseBytes, key.Token, body);
            if (!IsSigned(response.ToArray(), signature, key)) {
                throw new Failure("The answer to the check-in lacks the server's signature, "
                    + "so nothing was changed.");
            }
            Plan plan = Data.FromJson<Plan>(response.ToArray());
            // With the nonce, this keeps anyone from replaying an older signed plan.
            if (plan.Request != Data.Hash(body)) {
                throw new Failure(
                    "The server's answer belongs to another check-in, so nothing was changed.");
            }
            plan.IsByProxy = usesProxy;
            foreach (Driver driver in plan.Drivers) driver.Url = url + driver.Url;
            foreach (Printer printer in plan.Printers)
                printer.SettingsUrl = url + printer.SettingsUrl;
            return plan;
        }

        // Saves at most `size` bytes to `path`. The caller must verify their hash.
        public static void Download(string description, string url, string path, long size) {
            WithProxyFallback(url, () => {
                using (Stream file = File.Create(path))
                    return Fetch("Downloading " + description, url, file, size, null, null);
            });
        }

        // Returns the printer's defaults as a BIN file, from the plan itself or from the server.
        public static byte[] DownloadSettings(Printer printer) {
            if (printer.SettingsData != null) return Convert.FromBase64String(printer.SettingsData);
            MemoryStream bin = new MemoryStream();
            Fetch("Downloading the printing defaults", printer.SettingsUrl,
                bin, MaxResponseBytes, null, null);
            if (Data.Hash(bin.ToArray()) != printer.Settings)
                throw new Failure("The downloaded printing defaults are incomplete or altered.");
            return bin.ToArray();
        }

        static bool IsSigned(byte[] plan, string signature, Key key) {
            using (var rsa = new RSACryptoServiceProvider { PersistKeyInCsp = false }) {
                rsa.ImportParameters(new RSAParameters {
                    Modulus = Convert.FromBase64String(key.Modulus),
                    Exponent = Convert.FromBase64String(key.Exponent)
                });
                try {
                    byte[] bytes = Convert.FromBase64String(signature ?? "");
                    return bytes.Length == rsa.KeySize / 8 && rsa.VerifyData(plan, "SHA256", bytes);
                } catch (FormatException) {
                    return false;
                } catch (CryptographicException) {
                    return false;
                }
            }
        }

        // Sends a GET, or a POST if there is a body, and copies the response to `output`.
        // Returns the response's signature, or null. `step` names the request in error messages.
        static string Fetch(
            string step, string url, Stream output, long maxBytes, string token, byte[] body
        ) {
            HttpWebRequest request = CreateRequest(url);
            string failed = step + " failed: ";
            try {
                if (body != null) {
                    request.Method = "POST";
                    request.ContentType = "application/json";
                    request.ContentLength = body.Length;
                    request.Headers["Authorization"] = "Bearer " + token;
                    using (Stream stream = request.GetRequestStream())
                        stream.Write(body, 0, body.Length);
                }
                using (HttpWebResponse response = (HttpWebResponse)request.GetResponse()) {
                    if (response.StatusCode != HttpStatusCode.OK)
                        throw new Failure(failed + DescribeError(response));
                    CopyAtMost(response.GetResponseStream(), output, maxBytes);
                    return response.Headers["WPRN-Signature"];
                }
            } catch (WebException error) {
                string message = failed + error.GetBaseException().Message;
                if (Unreachable.Contains(error.Status)) throw new NoConnection(message);
                if (error.Status == WebExceptionStatus.TrustFailure)
                    throw new Failure(message + " This PC must trust the server's certificate.");
                using (HttpWebResponse response = (HttpWebResponse)error.Response) {
                    if (response == null) throw new Failure(message);
                    throw new Failure(failed + DescribeError(response));
                }
            } catch (IOException error) {
                throw new Failure(failed + error.Message);
            }
        }

        static HttpWebRequest CreateRequest(string url) {
            // Allow TLS 1.2. A value of zero lets Windows choose and is left alone, because naming
            // any version would forbid the newer ones.
            if (ServicePointManager.SecurityProtocol != 0)
                ServicePointManager.SecurityProtocol |= (SecurityProtocolType)Tls12;
            HttpWebRequest request = (HttpWebRequest)WebRequest.Create(url);
            if (usesProxy) {
                // As SYSTEM, these are the computer account's credentials, which a proxy that
                // asks for a Windows login may accept.
                request.Proxy.Credentials = CredentialCache.DefaultCredentials;
            } else {
                request.Proxy = null;
            }
            request.ReadWriteTimeout = TimeoutMilliseconds;
            request.Timeout = TimeoutMilliseconds;
            request.ServicePoint.Expect100Continue = false;
            request.KeepAlive = false;
            request.AllowAutoRedirect = false;
            return request;
        }

        static void CopyAtMost(Stream input, Stream output, long maxBytes) {
            byte[] buffer = new byte[65536];
            long remaining = maxBytes;
            while (remaining > 0) {
                int count = input.Read(buffer, 0, (int)Math.Min(buffer.Length, remaining));
                if (count <= 0) break;
                output.Write(buffer, 0, count);
                remaining -= count;
            }
        }

        // Returns the HTTP status, and the start of the response if that is plain text.
        static string DescribeError(HttpWebResponse response) {
            MemoryStream body = new MemoryStream();
            if ((response.ContentType ?? "").StartsWith("text/plain"))
                CopyAtMost(response.GetResponseStream(), body, MaxErrorBytes);
            string text = Encoding.UTF8.GetString(body.ToArray());
            return ("HTTP " + (int)response.StatusCode + ". " + text).Trim();
        }
    }
}
